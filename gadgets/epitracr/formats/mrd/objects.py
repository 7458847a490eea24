"""Our images to and from those of the ismrmrd package, which is what users' code works with."""

import ismrmrd
import numpy as np

from epitracr.data.headers import IMAGE_HEAD
from epitracr.data.messages import Image
from epitracr.formats.mrd.encoder import image_head
from epitracr.formats.mrd.meta import encode_meta


def to_ismrmrd(image: Image) -> ismrmrd.Image:
    """Return a copy of `image`, as a client would read it. The reader of ismrmrd 1.14 would give a false warning."""
    meta = encode_meta(image.meta)
    copy = ismrmrd.Image(image_head(image, len(meta)).tobytes(), meta.rstrip(b"\0").decode())
    copy.data[:] = image.pixels
    return copy


def from_ismrmrd(image: ismrmrd.Image) -> Image:
    """Return a copy of `image`. Its attributes may be single values or lists, of any type."""
    head = np.frombuffer(bytes(image.getHead()), IMAGE_HEAD).reshape(())
    pixels = np.array(image.data[0, 0] if image.data.shape[:2] == (1, 1) else image.data, order="C")
    meta = {str(name): [str(value) for value in np.ravel(values)] for name, values in image.meta.items()}
    return Image(image_head(Image(head, pixels), 0), pixels, meta)
