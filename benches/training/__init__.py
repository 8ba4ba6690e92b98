"""The load under which `make dist` records its profile."""
