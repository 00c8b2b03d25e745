"""A Modbus TCP server whose units answer side by side, after a delay. Arguments: DELAY PORT."""

import asyncio
import sys

DELAY = float(sys.argv[1])


async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    try:
        while True:
            request = await reader.readexactly(12)
            size = 2 * request[11]
            reply = request[:5] + bytes([size + 3]) + request[6:8] + bytes([size]) + bytes(size)
            asyncio.get_running_loop().call_later(DELAY, writer.write, reply)
    except (asyncio.IncompleteReadError, ConnectionError):
        writer.close()


async def main() -> None:
    await (await asyncio.start_server(serve, "127.0.0.1", int(sys.argv[2]))).serve_forever()


asyncio.run(main())
