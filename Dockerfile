FROM condaforge/miniforge3:latest

# MPI stays inside the container, and aborts if UCX probes a host's network card that it cannot open.
ENV UCX_TLS=self,sm,tcp

WORKDIR /opt/cdmsgfem
COPY environment.yml pyproject.toml setup.py README.md ./
COPY scripts scripts
COPY cdmsgfem cdmsgfem
COPY forms forms
COPY meshes meshes
COPY demos demos

# The same step as in CI, with Jupyter in place of the test tools. It also compiles the usual
# kernels; a processor unlike the builder's compiles its own at first use.
RUN PIP_NO_CACHE_DIR=1 python3 scripts/environment.py .venv --stack conda --extra notebook \
    && conda clean --all --yes
ENV PATH=/opt/cdmsgfem/.venv/bin:$PATH
RUN jupytext --to ipynb demos/tutorials/*.py \
    && rm demos/tutorials/*.py

# The base image's shells would activate its own Python, which has no DOLFINx.
RUN sed -i '/conda activate base/d' ~/.bashrc

# The demos write to ./results, which is the folder to mount.
WORKDIR /work
RUN ln -s /opt/cdmsgfem/demos demos
# The build fails unless the finished image can mesh and solve.
RUN cdmsgfem run pipes --h 0.9
EXPOSE 8888
# `docker run --init` takes the place of the base image's tini.
ENTRYPOINT []
CMD ["mpiexec", "-n", "2", "python3", "demos/pipes_demo.py"]
