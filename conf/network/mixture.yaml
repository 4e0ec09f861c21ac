kind: mixture
width: 96
depth: 3
components: 128
