"""What several kernels share: compilation, vectors, threads, the incidence and BPR."""
