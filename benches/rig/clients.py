"""The least that speaks Modbus TCP and MQTT, so that no library stands between clock and socket."""

import socket
import struct
import time


class Connection:
    def __init__(self, port: int) -> None:
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=10)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._reader = self.socket.makefile("rb")

    def close(self) -> None:
        self._reader.close()
        self.socket.close()

    def send(self, packet: bytes) -> float:
        """Returns the time just before it left."""
        now = time.monotonic()
        self.socket.sendall(packet)
        return now

    def take(self, length: int) -> bytes:
        data = self._reader.read(length)
        if len(data) < length:
            raise ConnectionError("the server closed the connection")
        return data


class Modbus(Connection):
    QUALITY, SAMPLES, SETPOINT_PERCENT = 0, 2, 32

    def register(self, unit: int, address: int) -> int:
        _, reply = self._call(unit, struct.pack(">BHH", 3, address, 1))
        return int.from_bytes(reply[2:])

    def write_float(self, unit: int, address: int, value: float) -> float:
        """Returns when the write was sent, once it is acknowledged."""
        return self._call(unit, struct.pack(">BHHBf", 16, address, 2, 4, value))[0]

    def _call(self, unit: int, request: bytes) -> tuple[float, bytes]:
        sent = self.send(struct.pack(">HHHB", 0, 0, len(request) + 1, unit) + request)
        reply = self.take(int.from_bytes(self.take(6)[4:]))[1:]
        if reply[0] != request[0]:
            raise RuntimeError(f"unit {unit} answered with exception {reply[1]}")
        return sent, reply


class Mqtt(Connection):
    """MQTT 3.1.1 at QoS 0, subscribed to one filter."""

    def __init__(self, port: int, subscription: str) -> None:
        super().__init__(port)
        self._send(0x10, _text("MQTT") + bytes([4, 2, 0, 0]) + _text(""))
        self._packet()
        self._send(0x82, b"\0\1" + _text(subscription) + b"\0")
        self._packet()

    def publish(self, topic: str, payload: str) -> float:
        return self._send(0x30, _text(topic) + payload.encode())

    def message(self) -> tuple[float, bytes]:
        """The time and payload of the next message that is not a retained one."""
        while True:
            header, body = self._packet()
            if header == 0x30:
                return time.monotonic(), body[2 + int.from_bytes(body[:2]) :]

    def _send(self, header: int, body: bytes) -> float:
        assert len(body) < 128, "longer packets need a length of two bytes"
        return self.send(bytes([header, len(body)]) + body)

    def _packet(self) -> tuple[int, bytes]:
        header, length = self.take(1)[0], 0
        for shift in range(0, 28, 7):
            byte = self.take(1)[0]
            length |= (byte & 0x7F) << shift
            if byte < 0x80:
                break
        return header, self.take(length)


def _text(text: str) -> bytes:
    return len(text).to_bytes(2) + text.encode()
