<?xml version="1.0" encoding="UTF-8"?>
<!-- epitracr takes the place of EPIReconX, EPICorr and FFTX, and Gadgetron's own GRAPPA makes the images. -->
<configuration>
  <version>2</version>
  <readers>
    <!-- Unlike the core reader, this one decodes compressed lines. -->
    <reader><dll>gadgetron_mricore</dll><classname>GadgetIsmrmrdAcquisitionMessageReader</classname></reader>
    <reader><dll>gadgetron_core_readers</dll><classname>WaveformReader</classname></reader>
  </readers>
  <writers>
    <writer><dll>gadgetron_core_writers</dll><classname>ImageWriter</classname></writer>
  </writers>
  <stream>
    <external name="epitracr">
      <execute type="python" name="epitracr.gadget" target="correct"/>
      <configuration>
        <!-- Any setting that `epitracr config` lists. -->
        <property name="correction.method" value="tracr"/>
        <!-- As EPICorr does. It brings the images closer to a Cartesian reference. -->
        <property name="correction.off_resonance" value="remove"/>
      </configuration>
    </external>
    <gadget><dll>gadgetron_epi</dll><classname>OneEncodingGadget</classname></gadget>
    <gadget>
      <dll>gadgetron_mricore</dll><classname>AcquisitionAccumulateTriggerGadget</classname>
      <property name="trigger_dimension" value="repetition"/>
      <property name="sorting_dimension" value="average"/>
    </gadget>
    <gadget>
      <dll>gadgetron_mricore</dll><classname>BucketToBufferGadget</classname>
      <property name="N_dimension" value="repetition"/>
      <property name="S_dimension" value="average"/>
      <property name="ignore_segment" value="true"/>
    </gadget>
    <gadget>
      <dll>gadgetron_mricore</dll><classname>GenericReconCartesianReferencePrepGadget</classname>
      <property name="average_all_ref_S" value="true"/>
      <property name="prepare_ref_always" value="false"/>
    </gadget>
    <gadget>
      <dll>gadgetron_mricore</dll><classname>GenericReconEigenChannelGadget</classname>
      <property name="average_all_ref_S" value="true"/>
    </gadget>
    <gadget><dll>gadgetron_mricore</dll><classname>GenericReconCartesianGrappaGadget</classname></gadget>
    <gadget><dll>gadgetron_mricore</dll><classname>GenericReconPartialFourierHandlingFilterGadget</classname></gadget>
    <gadget><dll>gadgetron_mricore</dll><classname>GenericReconFieldOfViewAdjustmentGadget</classname></gadget>
    <gadget>
      <dll>gadgetron_mricore</dll><classname>GenericReconImageArrayScalingGadget</classname>
      <property name="use_constant_scalingFactor" value="false"/>
    </gadget>
    <gadget><dll>gadgetron_mricore</dll><classname>ImageArraySplitGadget</classname></gadget>
    <gadget><dll>gadgetron_mricore</dll><classname>ComplexToFloatGadget</classname></gadget>
    <gadget><dll>gadgetron_mricore</dll><classname>FloatToUShortGadget</classname></gadget>
  </stream>
</configuration>
