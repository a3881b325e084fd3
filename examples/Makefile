# Run several methods on one input, and tabulate their scores against its truth.
#
#   make -C examples                # the sample photographs
#   make -f examples/Makefile COMMAND=denoise-hsi INPUT=noisy.hdr TRUTH=clean.hdr
#   make -f examples/Makefile COMMAND=bgsub INPUT=clip.mp4 TRUTH=labels METHODS="svd pmoep-mrf"
#
# A run's summary.json is written last, so it stands for the run: an interrupted experiment
# resumes, and a method added later is the only one that runs. Give each experiment its own OUT.

SAMPLES := $(dir $(lastword $(MAKEFILE_LIST)))../sample_data

MOEPCLI ?= moepcli
COMMAND ?= face-model
INPUT ?= $(SAMPLES)/faces/bust
TRUTH ?= $(SAMPLES)/faces/truth
METHODS ?= svd regl1alm mog pmoep
OUT ?= out/$(COMMAND)/$(basename $(notdir $(INPUT:/=)))
# More options for every run, such as --rank 6, and for the scoring, such as --peak 1.
OPTIONS ?=
SCORE_OPTIONS ?=

RUNS := $(addprefix $(OUT)/,$(METHODS))

.PHONY: table
table: $(addsuffix /summary.json,$(RUNS))
	@$(MOEPCLI) score $(RUNS) $(TRUTH) $(SCORE_OPTIONS) --json > $(OUT)/scores.json
	@$(MOEPCLI) score $(RUNS) $(TRUTH) $(SCORE_OPTIONS)

$(OUT)/%/summary.json: $(INPUT)
	$(MOEPCLI) $(COMMAND) $< --method $* $(OPTIONS) -q -o $(@D)
