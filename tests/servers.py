"""Real servers on loopback, for tests and benchmarks. Each can be killed, frozen and restarted."""

import getpass
import shutil
import signal
import subprocess
import threading
import time

from paho.mqtt.client import CallbackAPIVersion, Client

from chargectl.sim.broker import free_port, is_listening


def wait_for(condition, what="the condition", timeout=30):
    """Returns the condition's first true value."""
    end = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < end, f"timed out waiting for {what}"
        time.sleep(0.002)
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
