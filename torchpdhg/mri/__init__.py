"""Tools round an MRI reconstruction. k-space is complex, centred and shaped (…, coils, H, W)."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
