"""pip entry: runs the same CMakeLists.txt as colcon, then packs the install tree as a wheel."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext


class CMakeBuild(build_ext):
    def run(self) -> None:
        import ament_package

        site = Path(ament_package.__file__).parents[1]
        ros = site.parents[2]  # pip's isolated build prefix, which is NOT sys.prefix
        tmp = Path(self.build_temp).resolve()
        shutil.rmtree(tmp, ignore_errors=True)  # the cache would name a deleted build env
        stage = tmp / "stage"
        env = dict(os.environ, AMENT_PREFIX_PATH=str(ros))
        subprocess.check_call(
            [
                "cmake",
                "-S",
                Path(__file__).resolve().parent,
                "-B",
                tmp,
                "-GNinja",
                "-DCMAKE_BUILD_TYPE=Release",
                "-DBUILD_TESTING=OFF",
                f"-DCMAKE_INSTALL_PREFIX={stage}",
                f"-DPython3_EXECUTABLE={sys.executable}",
                "-DPYTHON_INSTALL_DIR=py",
                f"-DCMAKE_PREFIX_PATH={ros}",
            ],
            env=env,
        )
        subprocess.check_call(
            [
                "cmake",
                "--build",
                tmp,
                "--target",
                "install",
                "-j",
                os.environ.get("CMAKE_BUILD_PARALLEL_LEVEL", str(os.cpu_count() or 2)),
            ],
            env=env,
        )
        shutil.copytree(
            stage / "py/oci_fusion",
            Path(self.build_lib) / "oci_fusion",
            dirs_exist_ok=True,
            ignore=shutil.ignore_patterns("__pycache__", "*.c"),
        )
        self.distribution.data_files[:] = [
            (str(f.parent.relative_to(stage)), [os.path.relpath(f)])
            for top in ("lib", "share")
            for f in (stage / top).rglob("*")
            if f.is_file()
        ]


setup(
    packages=[],
    data_files=[],
    ext_modules=[Extension("oci_fusion.msg", [])],
    cmdclass={"build_ext": CMakeBuild},
)
