"""The method of Goyal and Lamperski: D mirror-descent steps, and their Jacobian recursion."""
