// `sparsec/client`: the type of an imported spec. List it under `types` in tsconfig.json.
declare module "*.sparse" {
  const model: import("sparsec/loader").CompiledModel;
  export default model;
}
