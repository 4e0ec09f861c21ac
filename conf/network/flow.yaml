kind: flow
neighbours: false
width: 64
transforms: 2
