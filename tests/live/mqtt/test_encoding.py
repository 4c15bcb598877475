import json

import pytest

from streamopt.live.mqtt.encoding import encode


def test_the_quick_encoder_agrees_with_the_standard_one():
    values = [0.1 + 0.2, 5e-324, -1e300, 1.0, 2**70, None, True, 'a "NaN"\n°', "\ud800", {"a": (1, [2.5])}]
    for value in values:
        assert repr(json.loads(encode(value))) == repr(json.loads(json.dumps(value)))
    for number in ("nan", "inf", "-inf"):
        with pytest.raises(ValueError, match="JSON"):
            encode({"a": [float(number)]})
