# SPDX-License-Identifier: GPL-2.0
# Picks runs and flows out of the lab's results by name. What is not there is an error.

def some($what): if length > 0 then . else error("there is no \($what)") end;
def one($what): if length == 1 then first else error("\(length) match \($what)") end;

# Of a list of runs.
def run: one("the run");
def under($qdisc): map(select(.job.qdisc == $qdisc)) | some("run under \($qdisc)");
def run($qdisc): under($qdisc) | run;
def mixes($pattern): map(select(.job.mix.name | test("^(\($pattern))$"))) | some("mix \($pattern)");
def mix($name): mixes($name) | run;
def repeats: group_by(.job | del(.seed));
def mean(figure): map(figure - 0) | add / length;

# Of a run. A flow goes by its `name=`, or else by its sender.
def flow($name):
	[[.job.mix.flows, .groups] | transpose[] | select(first | (capture("name=(?<name>[^,]*)").name // split(",")[0]) == $name) | last]
	| one("the flow \($name)");
def traffic($name): flow($name).traffic;
def loss($name): traffic($name) | .lost / .packets;
def rate($name): flow($name).mbps | add / length;

def near($wanted; $share): (. / $wanted - 1 | fabs) <= $share;

# The lab writes zeroes where nothing arrived or nothing left, and those would pass any upper bound.
def measured: .runs | del(.. | .ccdf?, .series?, .sample?) | walk(
	if type != "object" or (has("lost") | not) then .
	elif .packets == 0 then null
	elif .packets == .lost then {packets, lost}
	end);
