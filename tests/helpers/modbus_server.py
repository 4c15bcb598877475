"""A Modbus TCP server on loopback, whose floats are packed by pymodbus. It notes the writes that reach it."""

from pymodbus.client import ModbusTcpClient as Codec
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

ADDRESSES = {"t": 0, "sp": 2, "pv": 4, "op": 6, "kc": 8, "ti": 10, "td": 12}
SIZE = 32


class ModbusServer:
    """`on_request(address, values)` may be set to delay a request, to change it, or to answer with an exception."""

    def __init__(self, port, **values):
        self.port, self.url = port, f"modbus://127.0.0.1:{port}"
        self.words, self.word_order, self.writes, self.on_request = [0] * SIZE, "big", [], None
        self.set(**values)

    def set(self, **values):
        for name, value in values.items():
            at = ADDRESSES[name]
            self.words[at : at + 2] = Codec.convert_to_registers(float(value), Codec.DATATYPE.FLOAT32, self.word_order)

    def get(self, name):
        at = ADDRESSES[name]
        return Codec.convert_from_registers(self.words[at : at + 2], Codec.DATATYPE.FLOAT32, self.word_order)

    async def put(self, values):
        self.set(**values)

    def reorder(self, word_order):
        values = {name: self.get(name) for name in ADDRESSES}
        self.word_order = word_order
        self.set(**values)

    async def start(self):
        device = SimDevice(1, SimData(0, count=SIZE, datatype=DataType.REGISTERS), action=self._act)
        self.server = ModbusTcpServer(device, address=("127.0.0.1", self.port))
        await self.server.serve_forever(background=True)
        return self

    async def stop(self):
        await self.server.shutdown()

    async def _act(self, _function, _start, address, _count, registers, values):
        if self.on_request and (refusal := await self.on_request(address, values)):
            return refusal
        if values:
            self.writes.append((address, len(values)))
            self.words[address : address + len(values)] = values
        registers[:SIZE] = self.words
        return None
