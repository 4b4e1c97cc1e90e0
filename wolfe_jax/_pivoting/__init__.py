"""The solver proper. Everything here works on one problem; `_batching` maps it over a batch."""
