kind: joint
width: 64
summary: 160
components: 12
most_slits: 16
blocks: 1
