# `make paper`: the synthetic experiments in full. Each noise and method is a target of its own,
# so an interrupted run resumes, and `make -j` runs several at once.

PAPER_OUT ?= out/paper
PAPER_TRIALS ?= 30
PAPER_STARTS ?= 20
PAPER_NOISES ?= gaussian ep laplace sparse mixture1 mixture2
PAPER_METHODS ?= pmoep pmog mog dw cwm regl1alm

# What each run adds to `moepcli synth`. A method's own run is the paper's protocol; `default` is
# PMoEP with no option, and `published` is PMoEP with none of our additions.
paper_options = $(or $(paper_options_$(1)),--methods $(1) --init random --starts $(PAPER_STARTS))
paper_options_default = --methods pmoep
paper_options_published = --methods pmoep --paper --starts 3

PAPER_SUMMARIES := $(foreach noise,$(PAPER_NOISES),$(foreach run,default published $(PAPER_METHODS),\
	$(PAPER_OUT)/$(noise)/$(run)/summary.json))

.PHONY: paper
paper: $(PAPER_OUT)/tables.md ## run the paper's synthetic experiments in full
	@cat $<

$(PAPER_OUT)/tables.md: $(PAPER_SUMMARIES) benchmarks/paper_tables.py
	$(PYTHON) benchmarks/paper_tables.py $(PAPER_SUMMARIES) > $@.part
	mv $@.part $@

$(PAPER_SUMMARIES): $(PAPER_OUT)/%/summary.json: | $(INSTALLED)
	$(PYTHON) -m moepcli synth -q -o $(@D) --noise $(*D) --trials $(PAPER_TRIALS) \
		$(call paper_options,$(*F))
