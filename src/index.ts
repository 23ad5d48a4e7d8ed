// The public API of the library. Whatever is exported here must stay supported, so add to it with care.

export { type QuantizeOptions, quantize, type SearchOptions, search } from "./api/library.js";
export type { EvaluatorContext, EvaluatorFunction } from "./evaluation/evaluators/evaluator.js";
export type { SearchEvent } from "./execution/events.js";
export { createStudy, type Study, type StudyOptions, type Trial } from "./optimizer/study/study.js";
export type { CustomSampler, SamplerContext } from "./optimizer/study/suggester.js";
export type { Summary } from "./search/results/summary.js";
export type { QuantizeResult } from "./tools/build-model.js";
export { InputError } from "./util/errors.js";
