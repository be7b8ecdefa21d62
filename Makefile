# STACK=conda, openmpi or wheel insists on that stack, and keeps it in .venv-$(STACK).
# PYTHON=/path/to/python chooses the interpreter of a new .venv.
STACK := auto
VENV := $(if $(filter auto,$(STACK)),.venv,.venv-$(STACK))
BIN := $(VENV)/bin
RANKS ?= 2

.PHONY: env test test-openmpi test-wheel test-sanitized demo docs lint check-package

env:
	@PYTHON="$(PYTHON)" python3 scripts/environment.py $(VENV) --stack $(STACK)

# The runs on several ranks come last: they fill the cores alone, and find their forms compiled.
test: env
	$(BIN)/python -m pytest -n logical --maxprocesses 8 --dist worksteal --ignore tests/test_ranks.py
	$(BIN)/python -m pytest tests/test_ranks.py

test-openmpi test-wheel:
	$(MAKE) test STACK=$(@:test-%=%)

# The sanitizers' runtime comes with the system's GCC.
test-sanitized: env
	CC=/usr/bin/gcc LD_PRELOAD=$$(/usr/bin/gcc -print-file-name=libasan.so) \
	ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 \
	CDMSGFEM_CFLAGS="-march=native -O1 -fsanitize=address,undefined -fno-sanitize-recover=all" \
	$(BIN)/python -m pytest -s tests/preconditioner/test_kernels.py

demo: env
	PATH="$(CURDIR)/$(BIN):$$PATH" mpiexec -n $(RANKS) $(BIN)/python demos/pipes_demo.py

docs: env
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	$(BIN)/python scripts/build_site.py

lint: env
	$(BIN)/python -m ruff check
	$(BIN)/python -m ruff format --check
	$(BIN)/python -m mypy

check-package: env
	PYTHON="$(PYTHON)" $(BIN)/python scripts/check_package.py $(STACK)
