"""GE's scanners, as the EPI converter and stylesheet of ge_to_ismrmrd write them.

It numbers the rows of a packet from 0 without gaps, whatever the acceleration, after turning a train with falling ky
round and flipping the reversed rows. It stamps the time of conversion. Only NIH's sequence records the ramps.
"""

from dataclasses import replace

from epitracr.data.description import Encoding
from epitracr.protocol.vendors.generic import Vendor


class GE(Vendor):
    name = r"^\s*(ge(ms|hc)?(?![a-z])|general electric)"
    stamps_acquisition = False
    keeps_train_order = False
    marks_polarity = False
    states_sampling = False
    states_ramps = False

    def counts_repetitions(self, encoding: Encoding) -> bool:
        """The counter is the number of trains over that of slices, so it runs ahead with several echoes."""
        return encoding.count("contrast") == 1

    def corrected(self, encoding: Encoding) -> Encoding:
        """`reconSpace` has the spacing of the slices for their thickness, and `dwellTime` is a constant."""
        width, height, spacing = encoding.recon.fov_mm
        recon = replace(encoding.recon, fov_mm=(width, height, encoding.encoded.fov_mm[2] or spacing))
        stated = dict(encoding.parameters)
        flat, delay, samples = (stated.get(name, 0) for name in ("flatTopTime", "acqDelayTime", "numSamples"))
        if min(flat, delay, samples) > 0:
            up = stated.get("rampUpTime", 0)
            stated["dwellTime"] = (up + flat + stated.get("rampDownTime", up) - 2 * delay) / samples
        return replace(encoding, recon=recon, parameters=stated)
