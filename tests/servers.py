"""Real servers on loopback, for tests and benchmarks. Each can be killed, frozen and restarted."""

import getpass
import shutil
import signal
import socket
import subprocess
import threading
import time
from contextlib import suppress

from paho.mqtt.client import CallbackAPIVersion, Client

from chargectl.sim.broker import free_port, is_listening

LONGEST_PAUSE_S = 0.002  # between two looks. The benchmarks time with it, and pytest makes it longer


def wait_for(condition, what="the condition", timeout=60):
    """Returns the condition's first true value."""
    end, pause_s = time.monotonic() + timeout, 0.001
    while not (value := condition()):
        assert time.monotonic() < end, f"timed out waiting for {what}"
        time.sleep(pause_s := min(2 * pause_s, LONGEST_PAUSE_S))
    return value


def program(name):
    return shutil.which(name) or shutil.which(name, path="/usr/sbin:/usr/local/sbin")


class Server:
    def __init__(self, folder):
        self.folder, self.port, self.process = folder, free_port(), None

    def __enter__(self):
        return self.start()

    def __exit__(self, *error):
        self.kill()

    def start(self):
        self.process = subprocess.Popen(self.command(), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        wait_for(lambda: is_listening(self.port), "the server")
        return self

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)


class Mosquitto(Server):
    settings = "allow_anonymous true"

    @property
    def url(self):
        return f"mqtt://127.0.0.1:{self.port}"

    def command(self):
        file = self.folder / f"mosquitto-{self.port}.conf"
        file.write_text(f"user {getpass.getuser()}\nlistener {self.port} 127.0.0.1\n{self.settings}\n")
        return [program("mosquitto"), "-c", file]


class Redis(Server):
    @property
    def url(self):
        return f"redis://127.0.0.1:{self.port}/0"

    def command(self):
        return [
            program("redis-server"),
            "--bind",
            "127.0.0.1",
            "--port",
            str(self.port),
            "--save",
            "",
            "--dir",
            self.folder,
        ]


class Nginx(Server):
    """A proxy to one of our ports, with the proxy_params that Debian ships."""

    def __init__(self, folder, upstream):
        super().__init__(folder)
        self.upstream = upstream

    def command(self):
        file, kinds = (
            self.folder / f"nginx-{self.port}.conf",
            ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"),
        )
        file.write_text(
            f"daemon off; master_process off; pid {file}.pid; error_log stderr; events {{}} "
            + "http { access_log off; "
            + "".join(f"{kind}_temp_path {self.folder}/nginx-{kind}; " for kind in kinds)
            + f"server {{ listen 127.0.0.1:{self.port}; location / {{ "
            + f"include /etc/nginx/proxy_params; proxy_pass http://127.0.0.1:{self.upstream}; }} }} }}"
        )
        return [program("nginx"), "-e", "stderr", "-c", file]


class Ser2net(Server):
    def __init__(self, folder, accepter, device, kicks):
        super().__init__(folder)
        (folder / "ser2net.yaml").write_text(
            f"connection: &rack\n  accepter: {accepter},127.0.0.1,{self.port}\n"
            f"  connector: serialdev,{device},9600n81,local\n"
            f"  options:\n    kickolduser: {str(kicks).lower()}\n"
        )

    def command(self):
        return [program("ser2net"), "-n", "-u", "-c", self.folder / "ser2net.yaml"]


class Cable:
    """A way to a server's port that can be cut and mended, while the server goes on."""

    def __init__(self, server):
        self._target, self._ends, self._whole = server.port, [], True
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.url = server.url.replace(str(server.port), str(self.port))
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self._ends.append(self._listener)
        self.cut()

    def cut(self):
        self._whole = False
        while self._ends:
            with self._ends.pop() as end, suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def mend(self):
        self._whole = True

    def _accept(self):
        with suppress(OSError):
            while near := self._listener.accept()[0]:
                if not self._whole:
                    near.close()
                    continue
                far = socket.create_connection(("127.0.0.1", self._target))
                self._ends += [near, far]
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=self._carry, args=ends, daemon=True).start()

    def _carry(self, source, sink):
        with suppress(OSError):
            while data := source.recv(65536):
                sink.sendall(data)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_WR)


class Peer:
    """Another MQTT client, which keeps what it hears."""

    def __init__(self, broker, *filters):
        self.heard, self.times, self.ready = [], [], threading.Event()
        self.client = Client(CallbackAPIVersion.VERSION2)
        self.client.reconnect_delay_set(0.05, 0.1)
        self.client.on_connect = lambda client, *_: client.subscribe([(f, 0) for f in filters or ["nothing"]])
        self.client.on_subscribe = lambda *_: self.ready.set()
        self.client.on_message = self._keep
        self.client.connect_async("127.0.0.1", broker.port)
        self.client.loop_start()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.client.disconnect()
        self.client.loop_stop()

    def _keep(self, client, data, message):
        self.times.append(time.monotonic())
        self.heard.append((message.topic, message.payload))

    def publish(self, topic, payload, retain=False):
        wait_for(self.client.is_connected, "the peer's connection")
        self.client.publish(topic, payload, qos=1, retain=retain).wait_for_publish(10)

    def payloads(self, suffix):
        return [payload for topic, payload in list(self.heard) if topic.endswith(suffix)]
