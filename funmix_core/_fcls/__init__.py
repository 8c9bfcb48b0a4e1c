"""Fully constrained least squares: the abundances of known endmembers.

`_api` has the entry point, and `_predict` the pass over the image that results and estimators
share with it. `_layer` gives the abundances their derivatives. The algorithm is stated in
`funmix_core.solvers.abundances`.
"""

from funmix_core._fcls._api import fcls

__all__ = ["fcls"]
