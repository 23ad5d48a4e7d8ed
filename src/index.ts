/*
 * The library. Whatever is exported here is supported for good, so add to it with care.
 */

export { type QuantizeOptions, quantize } from "./api/quantize.js";
export { type SearchOptions, search } from "./api/search.js";
export { InputError } from "./common/errors.js";
export type { QuantizeResult } from "./search/build.js";
export type { EvaluatorContext, EvaluatorFunction } from "./search/evaluators/evaluator.js";
export type { SearchEvent } from "./search/events.js";
export type { Summary } from "./search/results/summary.js";
export type { CustomSampler, SamplerContext } from "./study/custom.js";
export { createStudy, type Study, type StudyOptions, type Trial } from "./study/study.js";
