kind: summed
width: 96
depth: 3
rank: 48
theta_width: 64
