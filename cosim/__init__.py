"""Discrete-time co-simulation of distribution grids with storage."""

import pkgutil

__path__ = pkgutil.extend_path(__path__, __name__)
