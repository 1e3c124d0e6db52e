"""Replicating the small set to an agent that is far from both its source and its coordinator.

A relay on loopback holds each byte back. It does not model TCP's slow start, or loss.
"""

import queue
import socket
import threading
import time
from contextlib import suppress
from pathlib import Path

from processes import ADMIN, DAEMON, Client, coordinator, daemon, free_port, write_private
from sets import SETS, plant
from turns import Turns, take_turns

ROUND_TRIP = 0.05


class Relay:
    def __init__(self, target: str) -> None:
        self.one_way = 0.0
        self.target = ("127.0.0.1", int(target.rpartition(":")[2]))
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"http://127.0.0.1:{self.listener.getsockname()[1]}"
        threading.Thread(target=self.accept, daemon=True).start()

    def accept(self) -> None:
        while True:
            near = self.listener.accept()[0]
            try:
                far = socket.create_connection(self.target)
            except OSError:
                near.close()
                continue
            shaken = time.monotonic() + 2 * self.one_way
            for source, sink in (near, far), (far, near):
                sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                line: queue.SimpleQueue[tuple[float, bytes]] = queue.SimpleQueue()
                threading.Thread(target=self.take, args=(source, line, shaken), daemon=True).start()
                threading.Thread(target=self.give, args=(sink, line), daemon=True).start()

    def take(self, source: socket.socket, line: "queue.SimpleQueue[tuple[float, bytes]]", shaken: float) -> None:
        with suppress(OSError):
            while data := source.recv(1 << 20):
                line.put((max(time.monotonic(), shaken) + self.one_way, data))
        line.put((0, b""))

    @staticmethod
    def give(sink: socket.socket, line: "queue.SimpleQueue[tuple[float, bytes]]") -> None:
        with suppress(OSError):
            while (item := line.get())[1]:
                time.sleep(max(0, item[0] - time.monotonic()))
                sink.sendall(item[1])
            sink.shutdown(socket.SHUT_WR)


def agent(name: str, site: str, url: str, more: str) -> str:
    Path(name).mkdir()
    head = f'name = "{site}"\ncoordinator = "{url}"\ntoken = "{DAEMON}"\nstate = "{name}-state"\n'
    return f'{head}{more}\n[[volume]]\nsite = "{site}"\npath = "{name}"\n'


def replicate(turns: Turns, side: str, name: str, round_trip: float) -> None:
    source = f"127.0.0.1:{free_port()}"
    with coordinator(f"{name}.sqlite") as (address, _):
        relays = Relay(address), Relay(source)
        near = agent(f"{name}-near", "near", f"http://{address}", f'listen = "{source}"\nurl = "{relays[1].url}"')
        far = agent(f"{name}-far", "far", relays[0].url, 'listen = "127.0.0.1:0"')
        write_private("client.toml", f'url = "http://{address}"\ntoken = "{ADMIN}"\n')
        with daemon("agent", "near", near), daemon("agent", "far", far):
            run = Client("client.toml")
            run("put small bench:set --site near")
            for relay in relays:
                relay.one_way = round_trip / 2
            with turns.synced(side):
                run("rule add bench:set --copies 1 --sites far --wait")


def main() -> None:
    plant("small", *SETS["small"])
    turns = Turns()
    take_turns(
        lambda turn: replicate(turns, "delayed", f"delayed{turn}", ROUND_TRIP),
        lambda turn: replicate(turns, "the same with no delay", f"prompt{turn}", 0),
    )
    turns.compare("Replicate, small set, over 50 ms", "delayed", "the same with no delay")
