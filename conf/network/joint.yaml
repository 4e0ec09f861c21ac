kind: joint
width: 64
summary: 160
components: 12
