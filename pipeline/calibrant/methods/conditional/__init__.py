"""The method `conditional`: calibrating a model whose other parameters come from an upstream model."""
