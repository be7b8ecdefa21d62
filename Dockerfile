FROM dolfinx/dolfinx:v0.11.0

WORKDIR /opt/cdmsgfem
COPY pyproject.toml README.md ./
COPY cdmsgfem cdmsgfem
COPY forms forms
COPY meshes meshes
COPY demos demos

# The image's Gmsh is built from source, and its compiled modules are tied to its NumPy.
# Pinning NumPy and naming the other requirements keeps pip from replacing either.
RUN python3 -m pip install --no-cache-dir \
        "numpy==$(python3 -c 'import numpy; print(numpy.__version__)')" \
        scipy psutil threadpoolctl tqdm matplotlib ipywidgets jupyterlab jupytext \
    && python3 -m pip install --no-cache-dir --no-deps . \
    && jupytext --to ipynb demos/tutorials/*.py \
    && rm demos/tutorials/*.py

# Open MPI refuses to run as root without these. MPICH ignores them.
ENV OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1

# The demos write to ./results, which is the folder to mount.
WORKDIR /work
RUN ln -s /opt/cdmsgfem/demos demos
EXPOSE 8888
CMD ["mpiexec", "-n", "2", "python3", "demos/pipes_demo.py"]
