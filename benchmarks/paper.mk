# `make paper`: the synthetic experiments in full. Each noise and method is a target of its own,
# so an interrupted run resumes, and `make -j` runs several at once.

PAPER_OUT ?= out/paper
PAPER_TRIALS ?= 30
PAPER_STARTS ?= 20
PAPER_NOISES ?= gaussian ep laplace sparse mixture1 mixture2
PAPER_METHODS ?= pmoep pmog mog dw cwm regl1alm
PAPER_ROWS ?= 340 400 3000
PAPER_SIZE_TRIALS ?= 10

# What each run adds to `moepcli synth`. A method's own run is the paper's protocol, and `default`
# is PMoEP with no option.
paper_options = $(or $(paper_options_$(1)),--protocol paper --methods $(1) --starts $(PAPER_STARTS))
paper_options_default = --methods pmoep

PAPER_SUMMARIES := $(foreach noise,$(PAPER_NOISES),$(foreach run,default $(PAPER_METHODS),\
	$(PAPER_OUT)/$(noise)/$(run)/summary.json))
PAPER_SIZES := $(PAPER_ROWS:%=$(PAPER_OUT)/rows/%/summary.json)

.PHONY: paper
paper: $(PAPER_OUT)/tables.md ## run the paper's synthetic experiments in full
	@cat $<

$(PAPER_OUT)/tables.md: $(PAPER_SUMMARIES) $(PAPER_SIZES) benchmarks/paper_tables.py
	$(PYTHON) benchmarks/paper_tables.py $(PAPER_SUMMARIES) $(PAPER_SIZES) > $@.part
	mv $@.part $@

$(PAPER_SUMMARIES): $(PAPER_OUT)/%/summary.json: | $(INSTALLED)
	$(PYTHON) -m moepcli synth -q -o $(@D) --write results --noise $(*D) --trials $(PAPER_TRIALS) \
		$(call paper_options,$(*F))

$(PAPER_SIZES): $(PAPER_OUT)/rows/%/summary.json: | $(INSTALLED)
	$(PYTHON) -m moepcli synth -q -o $(@D) --write results --noise mixture1 --methods pmoep \
		--size $*x20 --trials $(PAPER_SIZE_TRIALS)
