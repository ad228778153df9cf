name: gated
width: 4
layers: 12
# reach=true adds steps of unlimited range, for U(1) in two dimensions with light fermions
