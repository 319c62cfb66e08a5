"""Direct CT reconstruction, the search for the rotation axis, and corrections.

A sinogram holds line integrals and is shaped (…, angles, detectors).
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
