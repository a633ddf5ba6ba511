# A target sets up .venv if it needs one. TORCH picks the build, for example: make demo TORCH=torch==2.13.0
PYTHON ?= python3
TORCH ?= $(if $(shell command -v nvidia-smi),torch,torch==2.13.0)
BIN := .venv/bin
READY := .venv/.ready

.PHONY: setup demo test test-quick test-cuda test-oldest lint wheel mismatch checkpoints traffic

setup: $(READY)

$(READY): pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python -c "import torch" 2>/dev/null || $(BIN)/pip install --quiet "$(TORCH)"
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

demo: $(READY)
	$(BIN)/python -m unfolded_gamp simulate scenario=antennas frames=20 output=outputs/demo/recording.npz
	$(BIN)/python -m unfolded_gamp detect input=outputs/demo/recording.npz output=outputs/demo/result.npz
	$(BIN)/python evaluate.py output_dir=outputs/demo

# One thread is quickest. The tests of thread handling start their own Python, with several threads and four workers.
test: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses=2 --dist=worksteal

# Under a minute on two cores: the algorithm against its references, and a little of every other folder.
test-quick: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses=2 --dist=worksteal -m "quick and not slow"

# Compares a GPU with the CPU, and writes outputs/cuda/report.md. A cluster's own Python serves if it has all we need.
IMPORTS := pytest, torch, scipy, h5py, lightning, hydra, tensorboard, matplotlib, psutil, pyproj, tqdm, joblib, platformdirs, lazy_loader
test-cuda:
	@for python in $(BIN)/python $(PYTHON) python; do \
		if $$python -c "import $(IMPORTS)" 2>/dev/null; then exec $$python -m pytest tests/cuda; fi; \
	done; \
	command -v nvidia-smi >/dev/null || { echo "tests/cuda needs a GPU, and there is no nvidia-smi" >&2; exit 1; }; \
	$(MAKE) setup && $(BIN)/python -m pytest tests/cuda

# The quick tests, on the oldest versions that pyproject.toml allows.
test-oldest:
	PYTHON=$(PYTHON) bash .ci/test-oldest

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

wheel: $(READY)
	bash .ci/check-wheel

# Fine-tunes the antennas checkpoint on each departure under study.extra, then runs the study with them.
study = $(shell $(BIN)/python -c "import yaml; study = yaml.safe_load(open('conf/study/mismatch.yaml'))['study']; print(*$(1))")
departures = $(call study,study['extra'])
changes = $(call study,('scenario.%s=%s' % change for change in study['values']['$(1)'].items()))
retrained = outputs/retrained/$(1)/version_0/detector.ckpt

$(call retrained,%): | $(READY)
	$(BIN)/python train.py checkpoint=antennas $(call changes,$*) output_dir=outputs/retrained/$* trainer.max_steps=60 \
		training.batch_size=1 training.validation_windows=2 training.validate_every=60

mismatch: $(READY)
	$(MAKE) $(foreach name,$(departures),$(call retrained,$(name)))
	$(BIN)/python evaluate.py study=mismatch size=full trials=16 validation_trials=2 \
		$(foreach name,$(departures),study.extra.$(name)=$(call retrained,$(name)))

# Trains the shipped checkpoints: each for streams, and then for windows. paper and antennas start from general.
general := ranges=wide training.batch_size=1 training.steps_per_deployment=1 training.validation_deployments=12 training.validation_windows=1
antennas := scenario=antennas training.batch_size=1 training.validation_deployments=2 training.learning_rate=0.006
paper := scenario=paper training.batch_size=1 training.steps_per_deployment=10 training.validation_deployments=1 training.learning_rate=0.005
# The name, where it starts, and the steps for streams and for windows.
define ship
	rm -rf outputs/shipped/$(1)
	$(BIN)/python train.py $($(1)) checkpoint=$(2) window.streaming=true trainer.max_steps=$(3) \
		training.validate_every=$(3) output_dir=outputs/shipped/$(1)
	$(BIN)/python train.py $($(1)) checkpoint=outputs/shipped/$(1)/version_0/detector.ckpt trainer.max_steps=$(4) \
		training.validate_every=$(4) output_dir=outputs/shipped/$(1)
	cp outputs/shipped/$(1)/version_1/detector.ckpt unfolded_gamp/checkpoints/$(1).ckpt
endef

checkpoints: $(READY)
	$(call ship,general,untrained,240,500)
	$(call ship,antennas,general,60,150)
	$(call ship,paper,general,40,60)

# Trains the shipped traffic model, on invented activity alone.
traffic: $(READY)
	OMP_WAIT_POLICY=passive $(BIN)/python -m unfolded_gamp.training.pretraining unfolded_gamp/checkpoints/traffic.pt
