# c1 = -1.4088.
name: dbw2
