"""What lets compiled solvers take part in every mode of autograd. It knows nothing of traffic."""
