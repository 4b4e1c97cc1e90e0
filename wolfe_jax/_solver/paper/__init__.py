"""Skowronek and Serafin's two phases."""
