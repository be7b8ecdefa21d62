"""The list of packages. All other settings are in pyproject.toml.

forms/ and meshes/ lie at the top level, and install inside cdmsgfem. They are named here, because
their links in cdmsgfem/ are plain files in a zip, or in a checkout without symbolic links.
"""

from setuptools import find_packages, setup

FOLDERS = {"cdmsgfem": "cdmsgfem", "cdmsgfem.forms": "forms", "cdmsgfem.meshes": "meshes"}
inner = [f"{name}.{each}" for name, folder in FOLDERS.items() for each in find_packages(folder)]

setup(packages=sorted({*FOLDERS, *inner}), package_dir=FOLDERS)
