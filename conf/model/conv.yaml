name: conv
channels: [2, 4, 4]
