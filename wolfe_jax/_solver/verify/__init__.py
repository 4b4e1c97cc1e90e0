"""The checks that decide a status."""
