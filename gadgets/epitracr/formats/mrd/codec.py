"""The MRD stream codec, shared by files, pipes and sockets. The message types are in `wire`."""

from epitracr.formats.mrd.decoder import Decoder, FramingError, read_messages
from epitracr.formats.mrd.encoder import encode, image_head

__all__ = ["Decoder", "FramingError", "encode", "image_head", "read_messages"]
