# Every algorithm also takes winding=true, for U(N) in two dimensions, and start=cold.
name: hmc
steps: 15
