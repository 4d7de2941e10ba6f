"""The `torch-botec` command: Hydra, TensorBoard, and one short file an experiment."""
