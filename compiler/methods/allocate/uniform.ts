import { defineAllocator } from "../method.js";

export const uniform = defineAllocator({
  stage: "allocate",
  name: "uniform",
  summary: "Gives every module the rule's own sparsity. The default.",
  options: {},
  needs: () => [],
  allocate: ({ modules, target }) => modules.map(() => target),
});
