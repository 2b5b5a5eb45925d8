# What each file in examples/ must give, here on a cluster and in tests/test_examples.py with --local.
#   name     the Workflow's, where it is not the file's
#   scheduled  it is a CronWorkflow, so `kubeloop run` starts it now
#   bucket   the objects in the bucket `notes`, which with --local is a folder
#   answer   the command that answers its wait, without the Workflow's name
#   outputs  the outputs that must be exactly so; mentions: text that an output must contain
#   items    the outputs of a loop's items
hello:
  outputs: {greetings: ["hello, Oslo", "hello, Lima", "hello, Pune", "hello, Kyiv"]}
first:
  name: build
  items: {tasks: [0-lint, 1-docs, 2-migrate, 3-api, 4-web, 5-cli]}
task-list:
  outputs:
    done: ["wrote the parser, tested", documented the syntax, documented the release]
    list:
      - "# Tasks"
      - "- [x] code: the skeleton"
      - "- [x] [P] code: the parser"
      - "- [x] [P] docs: the syntax"
      - "- [x] docs: the release"
word-count:
  outputs: {counts: {the: 3, sat: 2, cat: 1, dog: 1, end: 1}}
test-matrix:
  outputs: {report: [passed on postgres with 3.11, passed on postgres with 3.12, passed on sqlite with 3.12]}
poll:
  outputs: {seen: [starting, starting, healthy]}
fan-out:
  outputs: {reports: [{report: alpha is well}, null, {report: gamma is well}], failed: [beta]}
  mentions: {errors: beta has a full disk}
diamond:
  outputs: {sum: 35}
wait-approval:
  answer: [approve]
  outputs: {result: shipped to production}
wait-input-review:
  answer: [answer, --data, '{"SUBJECT": "Version 2 is out"}']
  outputs: {sent: to customers - Version 2 is out}
wait-state-edit:
  answer: [answer, --data, '{"replicas": 5}']
  outputs: {result: scaled web to 5}
wait-tool-input:
  answer: [answer, --data, '{"version": "2.0.1"}']
  outputs: {result: tagged v2.0.1}
wait-local-execution:
  answer: [answer, --data, '{"signature": "c2lnbmVk"}']
  outputs: {result: published with c2lnbmVk}
wait-sleep:
  outputs: {result: promoted}
restricted:
  outputs: {greetings: ["hello, Europe", "hello, Asia"]}
lock:
  outputs: {migrated: [ada on db1, bob on db1, eve on db2, max on db2]}
expiry:
  outputs: {report: sent}
nightly:
  scheduled: true
  outputs: {}
  mentions: {report: exported south up to 20}
worker:
  outputs: {last: 1000000}
incremental:
  scheduled: true
  bucket: {inbox/a.txt: one two, inbox/old/b.txt: three, inbox/c.png: no note}
  outputs: {report: [a.txt has 2 words, old/b.txt has 1 words]}
