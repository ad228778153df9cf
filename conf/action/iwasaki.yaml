# c1 = -0.331.
name: iwasaki
