"""Block-by-block solution of Volterra equations."""
