"""The built package works away from the checkout, beside a user's own `app`."""

import subprocess
import sys
import zipfile

from tests.server import ROOT, serving


def test_the_wheel_serves_the_demo_beside_another_app_package(tmp_path):
    build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT]
    done = subprocess.run(build, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(site := tmp_path / "site")
    (project := tmp_path / "project" / "app").mkdir(parents=True)
    (project / "__init__.py").write_text("raise SystemExit('the wrong app')")
    launch = "import sys, topdot; assert 'site' in topdot.__file__; topdot.main()"
    env = {"PYTHONPATH": f"{project.parent}:{site}"}
    options = {"command": [sys.executable, "-c", launch], "cwd": project.parent, "env": env}
    with serving(tmp_path / "data", "--demo", "--workers", 2, **options) as server:
        assert len(server.ask("shop/recommend", user="ada-hiking")["results"]) == 10
