"""Action and force, observables, gradient flow, exact results."""
