"""The equilibrium to a tolerance, and its derivatives."""
