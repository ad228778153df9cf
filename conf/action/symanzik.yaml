# Tree-level improved: c1 = -1/12.
name: symanzik
