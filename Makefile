# Every target sets up .venv first. TORCH picks the build, for example: make demo TORCH=torch==2.13.0
PYTHON ?= python3
TORCH ?= $(if $(shell command -v nvidia-smi),torch,torch==2.13.0)
BIN := .venv/bin
READY := .venv/.ready

.PHONY: setup demo test lint wheel mismatch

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

test: $(READY)
	$(BIN)/python -m pytest

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel: $(READY)
	bash .ci/check-wheel

# Fine-tunes the antennas checkpoint on a departure from the model, then runs the study with it.
RETRAIN := $(BIN)/python train.py checkpoint=antennas trainer.max_steps=100 training.batch_size=1
DEPARTURE_shadowing := shadowing_db=8.0
DEPARTURE_gain_error := gain_error_db=3.0
DEPARTURE_correlated := antenna_correlation=0.9
DEPARTURE_rician := rician_k=10.0
DEPARTURE_fixed_bursts := bursts=fixed
DEPARTURE_qpsk := pilots=qpsk
DEPARTURE_zadoff_chu := pilots=zadoff_chu
DEPARTURES := shadowing gain_error correlated rician fixed_bursts qpsk zadoff_chu
retrained = outputs/retrained/$(1)/version_0/detector.ckpt

$(call retrained,%): | $(READY)
	$(RETRAIN) scenario.$(DEPARTURE_$*) output_dir=outputs/retrained/$*

mismatch: $(foreach name,$(DEPARTURES),$(call retrained,$(name)))
	$(BIN)/python evaluate.py study=mismatch size=full trials=16 output_dir=outputs/mismatch \
		'study.detectors=[analytic,robust,unfolded,cs_mmv_gamp,si_amp,vamp]' \
		$(foreach name,$(DEPARTURES),study.extra.$(name)=$(call retrained,$(name)))
