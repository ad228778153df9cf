# Plaquettes. action.c1=... adds rectangles.
name: wilson
