//! Lets the runtime wrap the functions of a libstdc++ that is linked statically.
//!
//! Such calls pass through no word that the runtime could change. So the linker is told to send those
//! of the principal functions to an object of ours, which jumps through a list of words and names.

use std::fmt::Write;

/// In each, `{a,b}` stands for both. A library need not have them all.
const FUNCTIONS: &[&str] = &[
    "__cxa_end_catch",
    "_ZSt17current_exceptionv",
    "_ZNSt15__exception_ptr13exception_ptr10_M_releaseEv",
    "_ZNSt{11logic_error,12domain_error,16invalid_argument,12length_error,12out_of_range}D{1,2}Ev",
    "_ZNSt{13runtime_error,11range_error,14overflow_error,15underflow_error,6locale}D{1,2}Ev",
    "_ZNSt{11logic_error,13runtime_error,6locale}aSERKS_",
    "_ZNSt6locale5_Impl16_M_install_cacheEPKNS_5facetEm",
    "_ZNKSt5ctypeIcE{13_M_widen_init,14_M_narrow_init}Ev",
    "_ZSt9use_facetISt5ctypeIcEERKT_RKSt6locale",
    "_ZSt15__try_use_facetISt5ctypeIcEEPKT_RKSt6locale",
    "_ZNSt13__future_base13_State_baseV211_Make_ready6_M_setEv",
    "_ZSt29_Rb_tree_insert_and_rebalancebPSt18_Rb_tree_node_baseS0_RS_",
    "_ZSt28_Rb_tree_rebalance_for_erasePSt18_Rb_tree_node_baseRS_",
    "_ZNSt8__detail15_List_node_base{7_M_hookEPS0_,9_M_unhookEv}",
    // Streams.
    "_ZSt16__ostream_insertIcSt11char_traitsIcEERSt13basic_ostreamIT_T0_ES6_PKS3_l",
    "_ZStlsISt11char_traitsIcEERSt13basic_ostreamIcT_ES5_{PKc,c}",
    "_ZStlsIcSt11char_traitsIcESaIcEERSt13basic_ostreamIT_T0_ES7_RKNSt7__cxx1112basic_stringIS4_S5_T1_EE",
    "_ZNSolsE{b,s,t,i,j,l,m,x,y,f,d,e,PKv,PFRSoS_E}",
    "_ZNSo9_M_insertI{b,l,m,x,y,d,e,PKv}EERSoT_",
    "_ZNSo{3putEc,5writeEPKcl,5flushEv}",
    "_ZNSi{rsERi,rsERl,rsERd,3getEv,4readEPcl,6sentryC1ERSib}",
    "_ZNSt{13basic_filebuf,14basic_ofstream}IcSt11char_traitsIcEE5closeEv",
    "_ZNKSt7__cxx11{19basic_ostringstream,18basic_stringstream}IcSt11char_traitsIcESaIcEE3strEv",
    // Strings.
    "_ZNKSt7__cxx1112basic_stringIcSt11char_traitsIcESaIcEE{4sizeEv,6lengthEv,5emptyEv,5c_strEv,4dataEv,\
     5beginEv,3endEv,ixEm,4findEcm,4findEPKcm,4findEPKcmm,6substrEmm,7compareEPKc,7compareERKS4_}",
    "_ZNSt7__cxx1112basic_stringIcSt11char_traitsIcESaIcEE{C1ERKS4_,C1EOS4_,D1Ev,aSERKS4_,aSEOS4_,aSEPKc,\
     pLEc,pLEPKc,pLERKS4_,ixEm,5clearEv,6appendEPKc,6appendERKS4_,6assignEPKc,9push_backEc,8pop_backEv,\
     6resizeEm,6resizeEmc,7reserveEm,5eraseEmm,4swapERS4_,9_M_appendEPKcm,9_M_assignERKS4_,8_M_eraseEmm,\
     10_M_replaceEmmPKcm,14_M_replace_auxEmmmc}",
    "_ZNKSt7__cxx1112basic_stringIwSt11char_traitsIwESaIwEE{4sizeEv,6lengthEv,5emptyEv,5c_strEv}",
    "_ZNSt7__cxx1112basic_stringIwSt11char_traitsIwESaIwEE{aSERKS4_,pLEw,pLERKS4_,5clearEv,9push_backEw}",
    "_ZNSs{D1Ev,D2Ev,aSERKSs,6assignERKSs,6assignEPKcm,7reserveEm,9_M_mutateEmmm,12_M_leak_hardEv}",
];

fn expand(pattern: &str) -> Vec<String> {
    let Some(((start, choices), end)) =
        (pattern.split_once('}')).and_then(|(rest, end)| Some((rest.split_once('{')?, end)))
    else {
        return vec![pattern.into()];
    };
    let names = choices.split(',').map(|it| format!("{start}{it}{end}"));
    names.flat_map(|it| expand(&it)).collect()
}

fn names() -> impl Iterator<Item = String> {
    FUNCTIONS.iter().flat_map(|it| expand(it))
}

/// The names, one on each line.
pub fn list() -> String {
    names().map(|it| it + "\n").collect()
}

/// The object, in assembly. The runtime's `cxx::binding` reads the list.
pub fn assembly() -> String {
    let mut text = String::from(
        ".data\n.balign 8\n.globl __racewarden_static_cxx\n__racewarden_static_cxx:\n",
    );
    for (index, name) in names().enumerate() {
        let _ = write!(
            text,
            ".weak __real_{name}\n.Lword{index}: .quad __real_{name}, .Lname{index}\n\
             .section .rodata\n.Lname{index}: .asciz \"{name}\"\n\
             .text\n.globl __wrap_{name}\n.hidden __wrap_{name}\n.type __wrap_{name},@function\n\
             __wrap_{name}:\n.cfi_startproc\njmp *.Lword{index}(%rip)\n.cfi_endproc\n.data\n"
        );
    }
    text + ".quad 0, 0\n"
}
