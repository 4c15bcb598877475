import pytest

from streamopt.live.mqtt.broker import embedded_broker
from streamopt.live.mqtt.connection import Broker


@pytest.fixture(params=["embedded", "mosquitto"])
async def broker(request):
    if request.param == "mosquitto":
        yield Broker.parse(request.getfixturevalue("mosquitto").url)
    else:
        async with embedded_broker() as embedded:
            yield embedded
