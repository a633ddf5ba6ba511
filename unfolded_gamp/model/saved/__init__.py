"""Parts as tensors and plain data, which `torch.load` reads with ``weights_only=True``."""
