kind: summed
width: 96
depth: 3
rank: 40
theta_width: 64
