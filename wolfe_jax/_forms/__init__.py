"""Problems that are built on the solver."""
