name: conv
channels: [4, 4, 4, 4, 4]
