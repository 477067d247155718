"""Carries out the Dockerfile without Docker: the image's folders go under one root, and USER is obeyed."""

import json
import os
import re
import shutil
import subprocess
from pathlib import Path

from tests.server import ROOT

IMAGE_PATH = re.compile(r"(?<![\w/.])/(opt/topdot|src|data|models|var/cache/topdot)\b")
INSTALLER_SETTINGS = ("PIP_", "SSL_", "REQUESTS_", "HOME")


def instructions():
    text = re.sub(r"(?m)^#.*\n", "", (ROOT / "Dockerfile").read_text()).replace("\\\n", " ")
    return [line.split(" ", 1) for line in text.splitlines() if line]


class Image:
    """Both stages share the root, and `python` stands in for the base image's."""

    def __init__(self, root, python):
        self.root, self.folder, self.identity = root, root, {}
        (root / "bin").mkdir()
        (root / "bin" / "python").symlink_to(python)
        self.env = {"PATH": f"{root}/bin:/usr/bin:/bin"}
        for name, value in instructions():
            self._carry_out(name, self.moved(value))

    def moved(self, text):
        return IMAGE_PATH.sub(rf"{self.root}/\1", text)

    def _carry_out(self, name, value):
        if name == "RUN":
            value = re.sub(r"^useradd .*? && ", "", value)  # It would add a user to this machine.
            inherited = {key: text for key, text in os.environ.items() if key.startswith(INSTALLER_SETTINGS)}
            env = self.env if self.identity else inherited | self.env
            subprocess.run(value, shell=True, check=True, cwd=self.folder, env=env, **self.identity)
        elif name == "COPY" and not value.startswith("--from"):
            *sources, target = value.split()
            for source in sources:
                (shutil.copytree if (ROOT / source).is_dir() else shutil.copy)(ROOT / source, self.folder / target)
        elif name == "WORKDIR":
            self.folder = Path(value)
            self.folder.mkdir(exist_ok=True)
        elif name == "ENV":
            self.env |= dict(pair.split("=", 1) for pair in value.replace("$PATH", self.env["PATH"]).split())
        elif name == "USER":
            user, group = map(int, value.split(":"))
            self.identity = {"user": user, "group": group, "extra_groups": []}
        elif name == "ENTRYPOINT":
            self.entrypoint = json.loads(value)
            script = Path(self.entrypoint[-1])
            script.write_text(self.moved(script.read_text()))
        elif name == "HEALTHCHECK":
            self.healthcheck = json.loads(value.partition("CMD")[2])
